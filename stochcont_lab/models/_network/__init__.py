"""Reaction networks.

`loading` turns a file into a `scheme.Scheme`, which is plain data. The text comes through `archives`, `documents`,
`antimony_text` and `composition`; `sbml` reads it, with `mathml`, `directions` and `rate_rules`; and `audit` checks the
result against a second, `literal` reading.

A choice of parameter and size turns a scheme into `kinetics.Kinetics`, whose `propensities.Program` is run by a
`simulator` on the kernel in `lanes` or the one in `sparse`. `network.Network` is the model around it.

The `deterministic` limit and its `linear_noise` give `sizes`, `advice` on settings, and a check for `departures`.
"""
