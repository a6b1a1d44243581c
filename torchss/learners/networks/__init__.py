"""The default learner: a portfolio of small networks and boosted trees.

Start with `learner`, which turns a nuisance model into a call of `training`. That lays the rows out (`stacked_rows`),
builds the input layer (`features`), and trains the `members` on the `loss` in three rounds: two by gradients (`stack`),
with a `selection` of inputs between them, and one by `boosting`. The result is a `portfolio`. For an outcome,
`shape_training` then fits the conditional distribution (`shape`) around its mean. For a propensity, `distributed`
can refit the output layer on files too large for memory.
"""
