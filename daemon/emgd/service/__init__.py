"""The daemon: one hot loop, and side processes for all that is slow."""
