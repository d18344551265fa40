"""Does a child's wheezing depend on age, or on the mother's smoking?"""

from glmmvb import BayesAdaptiveLassoGLMM, datasets

data = datasets.load_six_cities()
model = BayesAdaptiveLassoGLMM.from_formula(
    "wheeze ~ age + smoke + (1 + age | id)", data, family="binomial"
)
print(model.fit().summary())
