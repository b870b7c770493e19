"""What `FLTrainer` and `FLGRPOTrainer` need to judge a checkpoint by its evaluation."""
