"""Operations on a run: fit, check, open, pool, save and report."""
