"""Methods that take a parametric family as exact: likelihoods, GMM and ABC."""
