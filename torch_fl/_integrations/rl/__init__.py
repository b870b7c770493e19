"""Policy updates under limits on an episode's costs."""
