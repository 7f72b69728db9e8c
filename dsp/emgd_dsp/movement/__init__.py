"""From EMG windows to movements: features, separability, decoders and control."""
