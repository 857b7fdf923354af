"""Drawing episodes so that rare ones come often, and weighing them so that figures stay true."""
