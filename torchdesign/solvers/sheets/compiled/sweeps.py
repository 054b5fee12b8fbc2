"""The kernel: sweeps over the runs of one sheet, at one temperature.

A visit to a run draws a new option for each of its axes, with odds exp(gain / temperature), and
may then try a swap with another run. A visit to a group of runs tries another held option.
"""

import math

import numpy as np

from .arrays import (
    BEST_LEVEL,
    LEVEL,
    TURNS,
    VISITS,
    WEAR,
    Chain,
    Limits,
    Listed,
    Menu,
    Orders,
    Products,
    Workspace,
)
from .jit import inlined, part
from .options import amount, gains_by_products, gains_from_list, write_rows
from .updates import fill, multiply_old_rows, replace_rows, replacement_gain, turn

# An option that loses so many temperatures has odds of 1 in 20,000, and is not drawn.
_HOPELESS = 10.0
# A smaller gain may be rounding, and a smaller excess is a limit that is met.
_TIE, _MET = 1e-9, 1e-10


@part
def _uniform(chain: Chain) -> float:
    """Return a number in (0, 1), from the chain's own SplitMix64 generator."""
    chain.random_state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = chain.random_state[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@part
def _excess(limits: Limits, row: int, total: float) -> float:
    excess = (abs(total) if limits.is_equality[row] else total) - limits.slack[row]
    return excess if excess > _MET else 0.0


@part
def _penalty(limits: Limits, chain: Chain, totals: np.ndarray) -> float:
    penalty = 0.0
    for row in range(len(totals)):
        penalty += chain.prices[row] * _excess(limits, row, totals[row])
    return penalty


@part
def _add_loads(limits: Limits, options: np.ndarray, factor: float, totals: np.ndarray) -> None:
    for row in range(len(totals)):
        for option in options:
            totals[row] += factor * limits.loads[option, row]


@part
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(source)):
        out[j] = source[j]


@part
def _key(menu: Menu, options: np.ndarray) -> int:
    key = 0
    for axis in range(len(options) if len(menu.keys) else 0):
        key += menu.keys[options[axis]]
    return key


@part
def _note_best(limits: Limits, chain: Chain) -> None:
    is_better = chain.figures[LEVEL] > chain.figures[BEST_LEVEL] + _TIE
    if is_better and _penalty(limits, chain, chain.totals) == 0:
        chain.figures[BEST_LEVEL] = chain.figures[LEVEL]
        for place in range(len(chain.options)):
            _copy(chain.options[place], chain.best_options[place])


@part
def try_change(
    menu: Menu,
    limits: Limits,
    products: Products | None,
    listed: Listed | None,
    chain: Chain,
    work: Workspace,
    count: int,
    needed: float,
) -> bool:
    """Give the first `count` places of the workspace their new options, if that gains enough.

    The old rows of the first place must be ready in their slots.
    """
    each = 2 * (chain.scales.shape[1] // len(chain.options))
    _copy(chain.totals, work.totals)
    for member in range(count):
        place = work.places[member]
        old, new = chain.options[place], work.options[member]
        for slot in range(max(member * each, 1), member * each + 2):
            write_rows(menu, products, listed, work, place, new if slot % 2 else old, slot)
        _add_loads(limits, old, -amount(menu, old), work.totals)
        _add_loads(limits, new, amount(menu, new), work.totals)
    multiply_old_rows(chain, work, each, count * each)
    gain, wear = replacement_gain(chain, work, count * each)
    relief = _penalty(limits, chain, chain.totals) - _penalty(limits, chain, work.totals)
    if not gain + relief > needed:
        return False
    replace_rows(chain, work, listed, count * each, wear)
    for member in range(count):
        _copy(work.options[member], chain.options[work.places[member]])
        chain.keys[work.places[member]] = _key(menu, work.options[member])
    _copy(work.totals, chain.totals)
    chain.figures[LEVEL] += gain
    _note_best(limits, chain)
    return True


@part
def begin_visit(
    menu: Menu,
    products: Products | None,
    listed: Listed | None,
    chain: Chain,
    work: Workspace,
    place: int,
) -> None:
    """Put a run's rows in the first even slots, with their products with V and G."""
    work.places[0] = place
    write_rows(menu, products, listed, work, place, chain.options[place], 0)
    multiply_old_rows(chain, work, 0, 2 * (chain.scales.shape[1] // len(chain.options)))


@part
def score_options(
    menu: Menu,
    limits: Limits,
    products: Products | None,
    listed: Listed | None,
    chain: Chain,
    work: Workspace,
    axis: int,
) -> None:
    """Write the gain of each option of an axis for the visited run, less what its excess costs."""
    place = work.places[0]
    if products is not None:
        gains_by_products(menu, products, chain, work, place, axis)
    if listed is not None:
        gains_from_list(menu, listed, chain, work, place)
    if len(chain.totals) == 0:
        return
    options, start = chain.options[place], menu.starts[axis]
    before, old = _penalty(limits, chain, chain.totals), amount(menu, options)
    fill(work.loads, 0.0)
    _add_loads(limits, options, 1.0, work.loads)
    for option in range(menu.starts[axis + 1] - start):
        new = float(option) if axis == menu.taken else old
        for row in range(len(chain.totals)):
            change = limits.loads[start + option, row] - limits.loads[options[axis], row]
            work.totals[row] = chain.totals[row] + (new - old) * work.loads[row] + new * change
        work.gains[option] += before - _penalty(limits, chain, work.totals)


@part
def _has_room(menu: Menu, chain: Chain, place: int, axis: int, option: int) -> bool:
    if len(menu.keys) == 0:
        return True
    key, equal = chain.keys[place] + menu.keys[option] - menu.keys[chain.options[place, axis]], 0
    for other in chain.keys:
        equal += other == key
    return equal < menu.room[option]


@part
def _propose_option(
    menu: Menu, chain: Chain, work: Workspace, axis: int, temperature: float
) -> tuple[int, float]:
    """Draw an option. Return the number of runs that change, and the gain needed for that draw.

    The highest gain plus Gumbel noise gives each option the odds exp(gain / temperature).
    """
    place, start = work.places[0], menu.starts[axis]
    own = chosen = chain.options[place, axis]
    if axis != menu.taken and amount(menu, chain.options[place]) == 0:
        return 0, 0.0
    staying, best, luck, is_drawn = 0.0, 0.0, 0.0, False
    for option in range(start, menu.starts[axis + 1]):
        gain = work.gains[option - start]
        if option == own or not gain > best - _HOPELESS * temperature:
            continue
        if not is_drawn:
            staying = best = -temperature * math.log(-math.log(_uniform(chain)))
            is_drawn = True
        noise = -temperature * math.log(-math.log(_uniform(chain)))
        if gain + noise > best + _TIE and _has_room(menu, chain, place, axis, option):
            chosen, best, luck = option, gain + noise, noise
    if chosen == own:
        return 0, 0.0
    _copy(chain.options[place], work.options[0])
    work.options[0, axis] = chosen
    return 1, staying - luck


@part
def _propose_swap(menu: Menu, chain: Chain, work: Workspace) -> int:
    """Let the visited run exchange options with a random one. Return how many runs change."""
    if not (menu.swaps_runs or menu.swaps_options):
        return 0
    place, other = work.places[0], int(_uniform(chain) * len(chain.options))
    first, end = 0, len(menu.free)
    if menu.swaps_options and not (menu.swaps_runs and _uniform(chain) < 0.5):
        first = int(_uniform(chain) * len(menu.free))
        end = first + 1
    work.places[1] = other
    _copy(chain.options[place], work.options[0])
    _copy(chain.options[other], work.options[1])
    differs = False
    for axis in menu.free[first:end]:
        mine, theirs = chain.options[place, axis], chain.options[other, axis]
        work.options[0, axis], work.options[1, axis] = theirs, mine
        differs |= mine != theirs
    return 2 if differs else 0


@part
def _propose_held(menu: Menu, chain: Chain, work: Workspace, group: int) -> int:
    """Give a group of runs another random option of its axis, and return their number."""
    members = menu.members[menu.group_starts[group] : menu.group_starts[group + 1]]
    axis = menu.group_axes[group]
    start, count = menu.starts[axis], menu.starts[axis + 1] - menu.starts[axis]
    shift = 1 + int(_uniform(chain) * (count - 1))
    option = start + (chain.options[members[0], axis] - start + shift) % count
    for member in range(len(members)):
        work.places[member] = members[member]
        _copy(chain.options[members[member]], work.options[member])
        work.options[member, axis] = option
    return len(members)


@part
def _adjust_prices(limits: Limits, chain: Chain, leniency: float) -> None:
    """Raise the price of each broken limit, and lower the others by a power `leniency` of that."""
    for row in range(len(chain.totals)):
        power = 1.0 if _excess(limits, row, chain.totals[row]) > 0 else -leniency
        price = chain.prices[row] * limits.price_growth**power
        chain.prices[row] = min(max(price, limits.least_price), limits.most_price)


@part
def _recount(menu: Menu, limits: Limits, chain: Chain) -> None:
    _copy(limits.empty, chain.totals)
    for place in range(len(chain.options)):
        options = chain.options[place]
        _add_loads(limits, options, amount(menu, options), chain.totals)
        chain.keys[place] = _key(menu, options)


@part
def _export_rows(
    menu: Menu, products: Products | None, listed: Listed | None, chain: Chain, work: Workspace
) -> None:
    responses = chain.scales.shape[1] // len(chain.options)
    for place in range(len(chain.options)):
        write_rows(menu, products, listed, work, place, chain.options[place], 0)
        for response in range(responses):
            row = place * responses + response
            for k in range(len(chain.vectors)):
                _copy(work.vectors[k, 2 * response], chain.vectors[k, row])
            for k in range(len(chain.scales)):
                chain.scales[k, row] = work.scales[k, 2 * response]


@inlined
def _visit(
    menu: Menu,
    limits: Limits,
    products: Products | None,
    listed: Listed | None,
    chain: Chain,
    work: Workspace,
    position: int,
    temperature: float,
) -> None:
    """Visit a run, or after all runs a group. The last step is a swap, or a held option."""
    group, axes = position - len(chain.options), len(menu.free)
    place = position if group < 0 else menu.members[menu.group_starts[group]]
    has_changed = True
    for step in range(0 if group < 0 else axes, axes + 1):
        if has_changed:
            begin_visit(menu, products, listed, chain, work, place)
        if step < axes:
            axis = menu.free[step]
            score_options(menu, limits, products, listed, chain, work, axis)
            count, needed = _propose_option(menu, chain, work, axis, temperature)
        else:
            needed = _TIE + temperature * math.log(_uniform(chain))
            if group < 0:
                count = _propose_swap(menu, chain, work)
            else:
                count = _propose_held(menu, chain, work, group)
        has_changed = count > 0 and try_change(
            menu, limits, products, listed, chain, work, count, needed
        )
        if has_changed:
            chain.figures[TURNS] += turn(work)


@inlined
def sweep(
    menu: Menu,
    limits: Limits,
    products: Products | None,
    listed: Listed | None,
    chain: Chain,
    work: Workspace,
    orders: Orders,
) -> None:
    """Go on with the visits where the last call left off."""
    _recount(menu, limits, chain)
    for _ in range(orders.visits):
        if chain.figures[WEAR] > orders.most_wear:
            break
        position = chain.counts[VISITS] % (len(chain.options) + len(menu.group_axes))
        chain.counts[VISITS] += 1
        if position == 0:
            _note_best(limits, chain)
            _adjust_prices(limits, chain, orders.leniency)
        _visit(menu, limits, products, listed, chain, work, position, orders.temperature)
    _export_rows(menu, products, listed, chain, work)
