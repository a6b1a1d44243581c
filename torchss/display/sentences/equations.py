"""Sentences about an estimating equation."""

TEMPLATES = {
    "jump_at_point_mass": "psi jumps on or beside a point mass: {share:.0%} of the outcomes are tied at {value:g}. The "
    "equation has no derivative there and the interval is not valid. Use Quantile or QTE, which handle ties, or CDF.",
    "jump_in_tail": "psi jumps too far in the tail: only a few labeled rows lie beyond the jump, so the interval is "
    "unreliable. Move it inward or label more rows.",
    "several_roots": "psi has several roots: the estimate starts from theta = ({used}), and ({other}) solves the "
    "equation too. The interval ignores that choice, and the arms may have chosen differently. Use a psi with one "
    "root, such as Huber's, or widen the scale of a redescending one.",
}
