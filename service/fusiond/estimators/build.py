"""Makes the estimator that some groups' model calls for."""

from fusiond.estimators.cubature.estimator import CubatureEstimator
from fusiond.estimators.interface import Estimator, Options
from fusiond.estimators.level.estimator import LevelEstimator
from fusiond.estimators.linear.estimator import LinearEstimator
from fusiond.estimators.linear.filters import Plans
from fusiond.estimators.nonlinear.estimator import NonlinearEstimator
from fusiond.estimators.screen import Screen
from fusiond.intake.window import Window
from fusiond.model.group import GroupModel


def build(window: Window, models: list[GroupModel], plans: Plans, options: Options) -> Estimator:
    choice = models[0].choice
    if choice.kind == "level":
        return LevelEstimator(window, models, options)
    if choice.kind == "nonlinear":
        return NonlinearEstimator(window, models, options)
    if choice.kind == "cubature":
        return CubatureEstimator(window, models, options)
    linear = LinearEstimator(window, models, plans, options)
    return Screen(linear) if choice.families else linear
