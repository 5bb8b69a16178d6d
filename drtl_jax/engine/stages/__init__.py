"""The stages of a fit, in order: reading, prepare, nuisances, solve, infer. `engine.analysis` composes them."""
