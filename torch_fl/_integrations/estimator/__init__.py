"""What `torch_fl.sklearn.FairClassifier` is made of."""
