"""The kernel that turns records into the corrections of control variates. A lane holds one variant."""
