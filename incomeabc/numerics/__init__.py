"""Special functions, quadrature, random variates and the JIT settings."""
