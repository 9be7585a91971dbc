from tests.conformance.kinds import KINDS
from tests.conformance.properties import Conformance


class TestEstimators(Conformance):
    kinds = KINDS
