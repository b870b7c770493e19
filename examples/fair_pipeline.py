"""From Adult's data frame to a cross-validated fair classifier, and its verdict."""

import sklearn
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from helpers import adult
from torch_fl.sklearn import FairClassifier

# Routing carries `sensitive_features` through the pipeline to the classifier.
sklearn.set_config(enable_metadata_routing=True)

people, is_high_earner = adult.frame()
sex = people[["sex"]]

number_columns = people.select_dtypes("number").columns
encoder = make_column_transformer(
    (StandardScaler(), number_columns),
    remainder=OneHotEncoder(handle_unknown="ignore"),
)
classifier = FairClassifier("demographic_parity", 0.05, random_state=0)
pipeline = make_pipeline(encoder, classifier)

folds = cross_validate(pipeline, people, is_high_earner, params={"sensitive_features": sex})
accuracy = folds["test_score"]
print(f"accuracy in five folds: {accuracy.mean():.2%} ± {accuracy.std():.2%}")

pipeline.fit(people, is_high_earner, sensitive_features=sex)
print(classifier.verdict_)
