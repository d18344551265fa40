"""The name under which each class is saved. A file holds these tags, and no path of a class."""

import importlib
import pkgutil
from typing import Any

from scipy import sparse

# For each tag, the class whose fields the record holds, or the function that takes them. They
# are named and not imported, since most of them are in parts that depend on this module.
MAKERS = {
    "array reader": "_specification.from_arrays:ArrayReader",
    "attribute": "_io.files:restore_attribute",
    "average": "_postfit.average:AverageResults",
    "baseline hazard": "_fit.dependence:Baseline",
    "bootstrap": "_postfit.bootstrap:BootstrapResults",
    "chain": "_random.factorization:Chain",
    "clock": "_specification.series:Clock",
    "coding": "_formula.coding:Coding",
    "covariate": "_specification.incomplete:Covariate",
    "cross-validation": "_postfit.cross_validation:CrossValidationResults",
    "debias": "_postfit.debias.results:DebiasResults",
    "debias covariance": "_postfit.debias.double_selection:Covariance",
    "design": "_design.design:Design",
    "deviations": "_specification.new_rows:Deviations",
    "dispersion": "updaters:Dispersion",
    "effects": "updaters:Effects",
    "estimates": "_fit.estimates:Estimates",
    "fit": "_postfit.fit:Fit",
    "formula reader": "_specification.from_formula:FormulaReader",
    "frame": "_io.files:restore_frame",
    "gaps": "_specification.imputations:Gaps",
    "group means": "_specification.mundlak:GroupMeans",
    "grouping": "_design.design:Grouping",
    "imputations": "_specification.specification:Imputations",
    "imputing reader": "_specification.incomplete:ImputingReader",
    "index": "_io.files:restore_index",
    "inference": "_postfit.debias.inference:Inference",
    "intercept dropper": "_specification.finishing:InterceptDropper",
    "labels": "_specification.specification:Labels",
    "level predictions": "_postfit.prediction.results:LevelPredictions",
    "levels": "_specification.specification:Levels",
    "likelihood ratio": "_postfit.likelihood_ratio:LikelihoodRatio",
    "marginal effects": "_postfit.margins.effects:MarginalEffects",
    "marginal means": "_postfit.margins.marginal_means:MarginalMeans",
    "means": "_specification.mundlak:Means",
    "means reader": "_specification.mundlak:MeansReader",
    "model": "_model:restore_model",
    "new group predictor": "_postfit.prediction.new_groups:NewGroupPredictor",
    "new rows": "_specification.new_rows:NewRows",
    "no variance": "sklearn:_NoVariance",
    "normal model": "_impute.scales:NormalModel",
    "note": "_util:Note",
    "options": "_fit.options:Options",
    "part": "_design.design:Part",
    "part predictor": "_postfit.prediction.methods:PartPredictor",
    "pooled": "_refits.pooled:Pooled",
    "posterior": "_fit.estimates:Posterior",
    "precision": "updaters:Precision",
    "prediction": "_postfit.prediction.results:PredictionResults",
    "predictor": "_postfit.prediction.predictor:Predictor",
    "priors": "_priors:Priors",
    "random term": "_postfit.tables:RandomTerm",
    "recipe": "_formula.recipe:Recipe",
    "relatedness": "_design.design:Relatedness",
    "results": "_model:restore_results",
    "root": "_random.factorization:Root",
    "rubin": "_vcov.rubin:Rubin",
    "scale": "_impute.scales:Scale",
    "selection event": "_vcov.truncation:SelectionEvent",
    "serial design": "_design.design:Series",
    "serial estimates": "_fit.dependence:SerialEstimates",
    "series": "_io.files:restore_series",
    "shape": "updaters:Shape",
    "shares": "_postfit.variances:restore_shares",
    "shrinkage": "updaters:Shrinkage",
    "slope": "_design.design:Slope",
    "sparse": "_io.tags:restore_sparse",
    "specification": "_specification.specification:Specification",
    "summary": "_display.summary:Summary",
    "term": "_design.design:Term",
    "truncation": "_vcov.truncation:Truncation",
    "uncertainty": "_vcov.covariance:Uncertainty",
    "within reader": "_specification.mundlak:WithinReader",
}
_TAGS = {path.partition(":")[2]: tag for tag, path in MAKERS.items()}
# The public names in these modules are their own tags.
_PUBLIC = "glmmvb.families", "glmmvb.updaters"


def tag_of(name: str) -> str:
    """Return the tag of the class with this name."""
    return _TAGS.get(name, name)


def resolve(path: str) -> Any:
    """Import what "module:name" stands for in this package."""
    return pkgutil.resolve_name(f"glmmvb.{path}")


def maker_of(tag: str) -> Any:
    """Return the class or the function of a tag, or None if this release has none."""
    if tag in MAKERS:
        return resolve(MAKERS[tag])
    modules = map(importlib.import_module, _PUBLIC)
    return next((getattr(module, tag) for module in modules if tag in module.__all__), None)


def restore_sparse(parts: tuple[Any, ...], shape: tuple[int, int]) -> Any:
    return sparse.csc_array(parts, shape=shape)
