"""The glucose simulators behind the batch protocol. One environment is a batch of one."""
