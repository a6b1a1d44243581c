"""Forward stepwise regression on products of slopes, hinges and steps, after Friedman's (1991) adaptive splines.

A term is a product of up to three factors, each a function of one covariate or the indicator of an arm. A step of the
search multiplies some term by one more factor, and adds the product that lowers the residual sum of squares most, less
a penalty for the number of candidates that it was picked from. Nothing is shrunk, so a jump or an interaction that is
really there is fitted whole. The final network averages all of its fold's networks, which steadies the search.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchss.learners.networks.members import Weights, evaluate_factors
from torchss.learners.networks.working import WorkingRows

_DEGREE = 3  # factors in a term
_MOST_TERMS = 16  # an outcome that needs more is served better by the other members
_MOST_LEADING = 12  # covariates with hinges and steps; the others have a slope only
_MOST_COVARIATES = 250  # with a slope
_STEPS = 16  # per covariate in the search, which places them roughly
_HINGES = 4  # per covariate, each in both directions
_FINE_CUTS = 256  # per covariate, among which a chosen step is then placed exactly
_REACH = 20  # fine cuts on each side, a little over the distance between two steps of the search
_NARROWEST_STEP = 1e-3  # of a standard deviation; narrower steps would magnify rounding
_PATIENCE = 2  # terms that do not pay for themselves, since a product may need both of its factors first
_RIDGE = 1.0  # rows' worth, which keeps a term that rests on a few rows from fitting them exactly
_REFIT_RIDGE = 0.1  # less, once the terms are chosen: it need only settle those that coincide
_COLLINEAR = 1e-3  # of a candidate's sum of squares; what is left below this is rounding
_UNBOUNDED = 1e4  # beyond any scaled covariate
_CONSTANT = (0.0, 1.0, 0.0, 1.0)  # the shape of a factor that is always 1


@dataclass(frozen=True)
class _Factors:
    """The factors that a fold may use. The first is the constant, and then come the arms and the leading slopes."""

    inputs: Tensor  # (factors,) numbers, among the covariates and then the arms
    shapes: Tensor  # (factors, 4), as `evaluate_factors` reads them
    cost: Tensor  # (factors,) the logarithm of the number of factors of its kind
    nearby_cuts: Tensor  # (factors, cuts) where a step may be moved to, and NaN for any other factor
    n_parents: int  # the first so many may be multiplied by another, before they are terms themselves


def fit_stepwise(rows: WorkingRows, n_covariates: int, leading: Tensor) -> list[Weights]:
    """For each arm, the weights of the member `Stepwise`. `leading` lists each fold's leading covariates."""
    inputs = torch.cat([rows.features[:n_covariates], rows.in_arm]).float()
    by_fold = []
    for covariates, weight, response in zip(leading, rows.weight.float(), rows.response.float(), strict=True):
        seen = weight[-1] > 0
        z = inputs[:, seen]
        weight = weight[:, seen]
        response = response[seen]
        factors = _list_factors(z, n_covariates, covariates[:_MOST_LEADING])
        terms = _search(factors, z, len(rows.in_arm), response, weight)
        shapes = _place_steps(factors, terms, z, response, weight)
        coefficients, _ = _least_squares(evaluate_factors(z, factors.inputs[terms], shapes), response, weight)
        by_fold.append(_bagged(factors.inputs[terms], shapes, coefficients))
    used, shapes, coefficients = (torch.cat(part) for part in zip(*by_fold, strict=True))
    return [_for_arm(used, shapes, coefficients, n_covariates, arm) for arm in range(len(rows.in_arm))]


def _list_factors(z: Tensor, n_covariates: int, leading: Tensor) -> _Factors:
    """From a fold's (covariates and arms, rows) inputs."""
    slope = z.new_tensor([[1, 0, -_UNBOUNDED, _UNBOUNDED]])
    arms = torch.arange(n_covariates, len(z))
    covariates = torch.arange(n_covariates)
    others = covariates[~torch.isin(covariates, leading)][:_MOST_COVARIATES]
    sloped = torch.cat([arms, leading, others])
    inputs = [sloped.new_zeros(1), sloped]
    shapes = [z.new_tensor([_CONSTANT]), slope.expand(len(sloped), -1)]
    nearby = [z.new_full((1 + len(sloped), 2 * _REACH + 1), math.nan)]

    ordered = z[leading].sort(1).values
    for covariate, values in zip(leading, ordered, strict=True):
        cuts = _fine_cuts(values)
        places = _evenly_spaced(len(cuts), _STEPS)
        steps = _step_shapes(cuts[places], torch.zeros_like(cuts[places]))
        around = (places[:, None] + torch.arange(-_REACH, _REACH + 1)).clamp(0, len(cuts) - 1)
        bends = cuts[_evenly_spaced(len(cuts), _HINGES if len(cuts) > 1 else 0)]
        inputs.append(covariate.expand(len(steps) + 2 * len(bends)))
        shapes += [steps, _hinge_shapes(bends, slope=1), _hinge_shapes(bends, slope=-1)]
        nearby += [cuts[around], z.new_full((2 * len(bends), 2 * _REACH + 1), math.nan)]

    all_inputs = torch.cat(inputs)
    cost = z.new_full(all_inputs.shape, math.log(len(all_inputs)))
    cost[: 1 + len(sloped)] = math.log(len(sloped))
    return _Factors(all_inputs, torch.cat(shapes), cost, torch.cat(nearby), 1 + len(arms) + len(leading))


def _fine_cuts(ordered: Tensor) -> Tensor:
    """Midpoints between neighbouring values of a sorted covariate, evenly spaced among its rows."""
    below = ordered[_evenly_spaced(len(ordered), _FINE_CUTS)].unique_consecutive()
    below = below[below < ordered[-1]]
    return (below + ordered[torch.searchsorted(ordered, below, right=True)]) / 2


def _evenly_spaced(size: int, count: int) -> Tensor:
    """At most `count` positions, each in the middle of an equal part of range(size)."""
    count = min(count, size)
    return (2 * torch.arange(count) + 1) * size // max(2 * count, 1)


def _step_shapes(cut: Tensor, width: Tensor) -> Tensor:
    """(steps, 4): ramps from 0 to 1 of these widths, around the cuts."""
    steepness = 1 / width.clamp(min=_NARROWEST_STEP)
    return torch.stack([steepness, 0.5 - cut * steepness, torch.zeros_like(cut), torch.ones_like(cut)], 1)


def _hinge_shapes(bends: Tensor, slope: float) -> Tensor:
    """(hinges, 4): max(slope · (z − bend), 0)."""
    ones = torch.ones_like(bends)
    return torch.stack([slope * ones, -slope * bends, torch.zeros_like(bends), _UNBOUNDED * ones], 1)


class _Search:
    """The state of forward selection for all networks of a fold, which differ in their (networks, rows) weights.

    For each candidate f, a parent times a factor, it keeps fᵀr with the residuals r, and the squared length of what is
    left of f beside the terms so far. Adding f lowers the residual sum of squares by (fᵀr)² over that length.
    """

    def __init__(self, values: Tensor, response: Tensor, weight: Tensor) -> None:
        self.values = values  # (factors, rows)
        # Every column of the regression is multiplied by the root of the weight.
        self.residual = response * weight.sqrt()  # (networks, rows)
        # An orthonormal basis of the terms so far, as (networks, terms, rows).
        self.basis = self.residual.new_zeros(len(weight), 0, len(response))
        self.parents = self.basis
        # These three are (networks, parents, factors).
        self.products = self.residual.new_zeros(len(weight), 0, len(values))
        self.lengths = self.products
        self.least_lengths = self.products

    def add_parents(self, parents: Tensor) -> None:
        """Offer the products of these (networks, parents, rows) columns with every factor."""
        whole = parents.square() @ self.values.square().T
        with_both = torch.cat([self.residual[:, None], self.basis], 1)[:, None] * parents[:, :, None]
        products = with_both @ self.values.T  # (networks, parents, 1 + terms, factors)
        self.parents = torch.cat([self.parents, parents], 1)
        self.products = torch.cat([self.products, products[:, :, 0]], 1)
        self.lengths = torch.cat([self.lengths, whole - products[:, :, 1:].square().sum(2)], 1)
        self.least_lengths = torch.cat([self.least_lengths, _COLLINEAR * whole], 1)

    def add_term(self, column: Tensor) -> None:
        """Take a (networks, rows) column into the regression, by a step of Gram-Schmidt orthogonalization."""
        column = column[:, None] - (column[:, None] @ self.basis.mT) @ self.basis
        column = column / column.norm(dim=2, keepdim=True).clamp(min=1e-6)
        coefficient = column @ self.residual[:, :, None]  # (networks, 1, 1)
        overlap = (self.parents * column) @ self.values.T
        self.basis = torch.cat([self.basis, column], 1)
        self.residual = self.residual - (coefficient * column)[:, 0]
        self.products = self.products.addcmul(overlap, coefficient, value=-1)
        self.lengths = self.lengths.addcmul(overlap, overlap, value=-1)

    @property
    def residual_squares(self) -> Tensor:
        """(networks,) the residual sum of squares, RSS."""
        return self.residual.square().sum(1)

    def gains(self) -> Tensor:
        """(networks, parents, factors): the fall in the residual sum of squares from each candidate."""
        gain = self.products.square().div_(self.lengths.clamp(min=0).add_(_RIDGE))
        return gain.mul_(self.lengths > self.least_lengths)


def _search(factors: _Factors, z: Tensor, n_arms: int, response: Tensor, weight: Tensor) -> Tensor:
    """(networks, terms, degree) numbers of factors. The arms' intercepts come first, and unused terms are −1."""
    values = evaluate_factors(z, factors.inputs, factors.shapes)
    networks = torch.arange(len(weight))
    root_weight = weight.sqrt()
    search = _Search(values, response, weight)
    for arm in range(n_arms):
        search.add_term(values[1 + arm] * root_weight)
    search.add_parents(values[: factors.n_parents] * root_weight[:, None])
    parents = pad(torch.arange(factors.n_parents)[:, None], (0, _DEGREE - 1)).expand(len(weight), -1, -1)
    terms = [parents[:, 1 + arm] for arm in range(n_arms)]

    # The penalty is 2 log(candidates), about the largest gain that noise gives any of them. A product's candidates
    # are its factor's times its parent's, unless the parent is the constant.
    parent_cost = values.new_full((factors.n_parents + _MOST_TERMS, 1), math.log(factors.n_parents))
    parent_cost[0] = 0
    penalty = 2 * (parent_cost + factors.cost)
    n_rows = weight.sum(1)
    # After each term: n log RSS plus the penalties paid so far, which has the form of Schwarz's (1978) BIC.
    criterion = [n_rows * search.residual_squares.clamp(min=1e-6).log()]
    paid = torch.zeros_like(n_rows)
    for step in range(min(_MOST_TERMS, len(response) // 4)):
        variance = search.residual_squares / n_rows
        net_gains = search.gains().addcmul_(penalty[: parents.shape[1]], variance[:, None, None], value=-1)
        parent, factor = torch.unravel_index(net_gains.flatten(1).argmax(1), net_gains.shape[1:])
        column = search.parents[networks, parent] * values[factor]
        term = torch.cat([factor[:, None], parents[networks, parent, :-1]], 1)
        search.add_term(column)
        terms.append(term)

        paid = paid + penalty[parent, factor]
        criterion.append(n_rows * search.residual_squares.clamp(min=1e-6).log() + paid)
        best_sizes = torch.stack(criterion).argmin(0)  # (networks,) numbers of terms
        if step + 1 - best_sizes.max() >= _PATIENCE:
            break
        has_room = term[:, -1:] == 0
        search.add_parents((column * has_room)[:, None])
        parents = torch.cat([parents, term[:, None]], 1)

    n_kept = n_arms + torch.stack(criterion).argmin(0)  # (networks,)
    chosen = pad(torch.stack(terms, 1), (0, 0, 0, n_arms + _MOST_TERMS - len(terms)))
    return chosen.masked_fill((torch.arange(chosen.shape[1]) >= n_kept[:, None])[:, :, None], -1)


def _least_squares(by_factor: Tensor, response: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Each network's coefficients and residuals, from the (networks, terms, degree, rows) values of its factors."""
    design = by_factor.prod(2).double()
    weighted = design * weight[:, None]
    gram = weighted @ design.mT + _REFIT_RIDGE * torch.eye(design.shape[1], dtype=design.dtype)
    coefficients = torch.linalg.solve(gram, weighted @ response.double())
    return coefficients.float(), response - (coefficients[:, None] @ design)[:, 0].float()


def _place_steps(factors: _Factors, terms: Tensor, z: Tensor, response: Tensor, weight: Tensor) -> Tensor:
    """The terms' (networks, terms, degree, 4) shapes, with each step spread over the cuts that the rows allow.

    With the coefficients held, a cut has a likelihood in proportion to exp(−RSS / 2σ²). The step becomes the ramp with
    the mean and the variance of that distribution.
    """
    shapes = factors.shapes[terms].masked_fill((terms < 0)[..., None], 0)
    by_factor = evaluate_factors(z, factors.inputs[terms], shapes)
    coefficients, residual = _least_squares(by_factor, response, weight)
    variance = ((weight * residual.square()).sum(1) / weight.sum(1)).clamp(min=1e-6)

    is_step = factors.nearby_cuts[terms, 0].isfinite() & (terms >= 0)
    network, term, place = is_step.nonzero().T
    factor = terms[network, term, place]  # (steps,)
    # The jump at a step is the sum, over the terms that share it, of the coefficient times the other factors.
    shares = terms[network] == factor[:, None, None]  # (steps, terms, degree)
    others = by_factor[network].masked_fill(shares[..., None], 1).prod(2)
    jump = ((coefficients[network] * shares.any(2))[:, None] @ others)[:, 0]  # (steps, rows)
    without_step = residual[network] + jump * by_factor[network, term, place]
    change = weight[network] * jump * (jump - 2 * without_step)  # in a row's square, if it is above the cut

    cuts = factors.nearby_cuts[factor]  # (steps, cuts)
    is_above = (z[factors.inputs[factor]][:, None] > cuts[:, :, None]).to(z)
    probability = ((is_above @ change[:, :, None])[:, :, 0] / (-2 * variance[network, None])).softmax(1)
    mean = (probability * cuts).sum(1)
    width = (12 * (probability * (cuts - mean[:, None]).square()).sum(1)).sqrt()
    shapes[network, term, place] = _step_shapes(mean, width)
    return shapes


def _bagged(inputs: Tensor, shapes: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give each network of a fold the terms of all. The inner ones use their own, and the final one the average."""
    count = len(coefficients)
    share = torch.eye(count, dtype=coefficients.dtype)
    share[-1] = 1 / count
    mixed = (share[:, :, None] * coefficients).flatten(1)
    return inputs.flatten(0, 1).expand(count, -1, -1), shapes.flatten(0, 1).expand(count, -1, -1, -1), mixed


def _for_arm(inputs: Tensor, shapes: Tensor, coefficients: Tensor, n_covariates: int, arm: int) -> Weights:
    """The terms as one arm sees them. The indicator of an arm is a constant here, and moves into the coefficient."""
    about_arm = inputs >= n_covariates
    is_zero = (about_arm & (inputs != n_covariates + arm)).any(2)
    return {
        "covariates": inputs.masked_fill(about_arm, 0),
        "shapes": torch.where(about_arm[..., None], shapes.new_tensor(_CONSTANT), shapes),
        "coefficients": coefficients.masked_fill(is_zero, 0),
    }
