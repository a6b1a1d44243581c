"""Sentences about an estimating equation."""

TEMPLATES = {
    "jump_at_point_mass": "psi jumps on or beside a point mass: {share:.0%} of the outcomes are tied at {value:g}. The "
    "equation has no derivative there and the interval is not valid. Use Quantile or QTE, which handle ties, or CDF.",
    "jump_in_tail": "psi jumps too far in the tail: only a few labeled rows lie beyond the jump, so the interval is "
    "unreliable. Move it inward or label more rows.",
}
