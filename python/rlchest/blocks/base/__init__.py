"""The parts from which every block is built."""
