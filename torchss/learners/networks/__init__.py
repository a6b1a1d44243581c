"""The default learner: a portfolio of small networks and a few other members.

Start with `learner`, which turns a nuisance model into a call of `training`. That lays the rows out (`stacked_rows`),
builds the input layer (`features`), and fits the `members` in three rounds. The first two descend the `loss` by
gradients (`stack`), with a `selection` of inputs between them. The third has `boosting`, and for an outcome the
`ridge`, the `stepwise` regression and the Gaussian `process`, which share one least-squares problem (`working`). Each
round's members are weighted by `mixture`, and the result is a `portfolio`. For an outcome, `shape_training` then fits
the conditional distribution (`shape`) around its mean. For a propensity, `distributed` can refit the output layer on
files too large for memory.
"""
