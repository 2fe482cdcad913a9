"""The compiled steps that all stochastic kernels share: propensities, the direct method, and events' conditions."""
