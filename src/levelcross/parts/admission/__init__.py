"""A policy's side toward the solvers. `Admission` is the whole protocol, and `admission_of` makes one."""

from levelcross.parts.admission.by_level import BalkingAdmission, FullAdmission, ImpatienceAdmission
from levelcross.parts.admission.by_room import CompleteAdmission, PartialAdmission
from levelcross.parts.admission.protocol import Admission, Kernel
from levelcross.parts.laws.base import Law
from levelcross.parts.policy import Policy

__all__ = ["Admission", "Kernel", "admission_of"]

_BY_KIND: dict[str, type[Admission]] = {
    "all": FullAdmission,
    "balking": BalkingAdmission,
    "impatience": ImpatienceAdmission,
    "partial": PartialAdmission,
    "complete": CompleteAdmission,
}


def admission_of(policy: Policy, work: Law) -> Admission:
    """How this policy treats jobs with this law of work."""
    rule = policy.rule()
    return (Admission if rule is None else _BY_KIND[rule.kind])(policy, work, rule)
