"""Writing an agent as one ONNX graph, from the raw observation to the final action."""
