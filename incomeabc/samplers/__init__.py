"""Samplers, optimisers and diagnostics. None of them knows about incomes."""
