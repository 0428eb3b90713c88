"""The sparse and the spectral engine, behind one interface."""
