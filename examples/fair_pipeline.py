"""From Adult's data frame to a cross-validated fair classifier, and its verdict."""

import sklearn
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from helpers import adult
from torch_fl.sklearn import FairClassifier

sklearn.set_config(enable_metadata_routing=True)
people, is_rich = adult.frame()
numbers = people.select_dtypes("number").columns
categories = OneHotEncoder(handle_unknown="ignore")
encoder = make_column_transformer((StandardScaler(), numbers), remainder=categories)
model = make_pipeline(encoder, FairClassifier("demographic_parity", 0.05, random_state=0))

groups = {"sensitive_features": people[["sex"]]}
accuracy = cross_validate(model, people, is_rich, params=groups)["test_score"]
print(f"accuracy in five folds: {accuracy.mean():.2%} ± {accuracy.std():.2%}")
print(model.fit(people, is_rich, **groups)[-1].verdict_)
