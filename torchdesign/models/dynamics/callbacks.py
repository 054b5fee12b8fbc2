"""Rates without trees, as a function of CasADi that asks autograd for two derivatives."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import torch
from torch import Tensor

from ...runtime.tensors import CPU


class _Derivatives:
    """Keeps the last answer of each order, since CasADi asks again for every direction."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self._function = function
        self._last: dict[int, tuple[bytes, np.ndarray]] = {}
        #: What the function raised. CasADi would turn it into text.
        self.error: BaseException | None = None

    def __call__(self, values: np.ndarray, order: int) -> np.ndarray:
        if self._last.get(order, (None,))[0] != values.tobytes():
            with torch.inference_mode(False), torch.enable_grad(), CPU:
                leaf = torch.from_numpy(values.copy()).requires_grad_(order > 0)
                result = self._function(leaf)
                for step in range(order):
                    result = _jacobian(result, leaf, step < order - 1).T.flatten()
            self._last[order] = values.tobytes(), result.detach().numpy()
        return self._last[order][1]


def _jacobian(output: Tensor, leaf: Tensor, keep_graph: bool) -> Tensor:
    if not output.requires_grad:
        return leaf.new_zeros(len(output), len(leaf))
    options: dict[str, Any] = {"retain_graph": True, "materialize_grads": True}
    return torch.stack(
        [
            torch.autograd.grad(entry, leaf, create_graph=keep_graph, **options)[0]
            for entry in output
        ]
    )


class Callback(ca.Callback):
    """The derivative of some `order` of a function from `inputs` numbers to `outputs`.

    CasADi passes each derivative the results of the lower ones too, and at the second order asks
    for the slopes in those, which are zero.
    """

    def __init__(
        self, function: Any, inputs: int, outputs: int, order: int = 0, name: str = "rates"
    ) -> None:
        super().__init__()
        self.derivatives = function if order else _Derivatives(function)
        self._sizes, self._order = (inputs, outputs), order
        self._shapes = [(inputs, 1), (outputs, 1), (outputs, inputs), (outputs * inputs, inputs)]
        self.construct(name, {})

    def get_n_in(self) -> int:
        return self._order + 1

    def get_n_out(self) -> int:
        return max(1, self._order)

    def get_sparsity_in(self, position: int) -> Any:
        return ca.Sparsity.dense(*self._shapes[position])

    def get_sparsity_out(self, position: int) -> Any:
        rows, columns = self._shapes[self._order + 1]
        return ca.Sparsity(rows, self._sizes[1]) if position else ca.Sparsity.dense(rows, columns)

    def eval(self, arguments: list[Any]) -> list[Any]:
        shape = self._shapes[self._order + 1]
        try:
            values = self.derivatives(arguments[0].full().ravel(), self._order)
        except BaseException as error:
            self.derivatives.error, values = error, np.full(shape, np.nan)
        return [values.reshape(shape, order="F"), ca.DM(self.get_sparsity_out(1))][
            : self.get_n_out()
        ]

    def has_jacobian(self) -> bool:
        return self._order < 2

    def get_jacobian(self, name: str, *_: Any) -> "Callback":
        # CasADi does not keep a callback alive.
        self._next = Callback(self.derivatives, *self._sizes, self._order + 1, name)
        return self._next
