"""Between torch and the law: calls, probes, hooks and the stacks that they run on."""
