"""Operations on stored fits: selection, new summaries, comparison, changes and pooling."""
