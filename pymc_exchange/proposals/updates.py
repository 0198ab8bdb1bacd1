"""Choosing how many moves to make for each stored draw."""

from pymc_exchange.posterior.compiled import Target

#: Each stored draw should keep a correlation of about exp(-_DECAY) with the last, which makes
#: three quarters of the draws effective.
_DECAY = 1.9
#: A discrete entry's chances to change, for each stored draw.
_TRIES = 3.0
#: Caps on the moves: for each entry, and in all. A hidden field limits the mixing however often
#: its parameters move.
_MOST_EACH, _MOST_EACH_IF_HIDDEN, _MOST = 16, 3, 256
#: Tuning needs some 500 moves a dimension in PyMC's 1,000 draws. The rest is fine tuning.
_ROUGH_TUNING, _MOST_WHILE_TUNING = 500, 48
#: How many more moves a method needs if it keeps its weight, and so sticks.
_STICKINESS = 4
#: Nominal nanoseconds that the other steps spend on a hidden field: in all, and for each site.
_FIELD_COST, _SITE_COST = 2e6, 1500.0


def while_tuning(target: Target, moves_made: int, move_cost: float) -> int:
    is_rough = moves_made <= _ROUGH_TUNING * len(target.continuous)
    wanted = min((1 + is_rough) * max(target.dimension, 2), _MOST_WHILE_TUNING)
    return min(wanted, target.dimension) if _outweighs_field(target, move_cost) else wanted


def _outweighs_field(target: Target, move_cost: float) -> bool:
    """Return whether a fresh hidden field is cheaper than one more move on the old one."""
    return target.is_mostly_hidden and move_cost > _FIELD_COST + _SITE_COST * target.hidden_size


def discrete_share(target: Target) -> float:
    """Return the share of moves that go to discrete entries: at least a quarter to each kind."""
    share = len(target.discrete) / target.dimension
    return share if share in (0, 1) else min(max(share, 0.25), 0.75)


def after_tuning(target: Target, slowest_decay: float, keeps_weight: bool, move_cost: float) -> int:
    """Return the moves needed, given the decay of the slowest continuous entry for each of its."""
    if _outweighs_field(target, move_cost) and not keeps_weight:
        return min(target.dimension, _MOST)
    share, needed = discrete_share(target), 1.0
    if share > 0:
        needed = _TRIES * len(target.discrete) / share
    if share < 1:
        needed = max(needed, _DECAY * _STICKINESS**keeps_weight / slowest_decay / (1 - share))
    most = (_MOST_EACH_IF_HIDDEN if target.is_mostly_hidden else _MOST_EACH) * target.dimension
    return max(min(round(needed), most, _MOST), _STICKINESS if keeps_weight else 2)


def rounds(target: Target, slowest_decay: float, has_discrete: bool) -> int:
    """Return the Hamiltonian moves needed, each after a round of the discrete entries."""
    most = _MOST_EACH_IF_HIDDEN if target.is_mostly_hidden else _MOST_EACH
    return min(round(max(_DECAY / slowest_decay, _TRIES if has_discrete else 1)), most)
