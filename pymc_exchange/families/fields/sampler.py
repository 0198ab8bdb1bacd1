"""What a field's samplers add to the common interface: which graphs each can serve."""

from typing import TYPE_CHECKING

from pymc_exchange.families.sampler import FamilyType, Sampler

if TYPE_CHECKING:
    from pymc_exchange.families.fields.base import PairwiseField


class FieldSampler(Sampler[FamilyType]):
    """A sampler that users can ask for by its name in the family's `methods`."""

    @staticmethod
    def why_impossible(family: "PairwiseField") -> str | None:
        """Say why it cannot serve this field's graph at all, if it cannot."""
        return None

    @classmethod
    def suits(cls, family: "PairwiseField") -> bool:
        """Return whether it is worth considering on this field's graph."""
        return True
