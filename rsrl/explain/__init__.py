"""Why a policy fails: the draws that its failures share, and where their observations go."""
