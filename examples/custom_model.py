"""A model of your own, with a keyword and a results class."""

from glmmvb import BayesAdaptiveLassoGLMM, BayesAdaptiveLassoGLMMResults, datasets


class TrialResults(BayesAdaptiveLassoGLMMResults):
    def primary_analysis(self):
        return self.debias(self.model.treatment)


class Trial(BayesAdaptiveLassoGLMM):
    results_class = TrialResults

    def __init__(self, *args, treatment=None, **options):
        super().__init__(*args, **options)
        self.treatment = treatment


if __name__ == "__main__":
    data = datasets.simulate([0.5, 0.3, 0], seed=1)
    results = Trial.from_formula("y ~ . + (1 | group)", data, treatment="x1").fit()
    print(results.primary_analysis().summary())
