"""What differs between people and between groups, unseen: frailties, classes and group effects."""
