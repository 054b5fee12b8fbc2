"""Differential equations with doses and switches, solved together with their sensitivities."""
