"""What users and PyMC ask of a step: arguments read, a run looked over, trouble reported."""
