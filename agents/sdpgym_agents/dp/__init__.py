"""Dynamic programming, exact and sampled, for any `DynamicProgram`."""
