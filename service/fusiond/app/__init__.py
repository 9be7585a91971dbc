"""fusiond as an app of Home Assistant: `python -m fusiond.app`, as deploy/home-assistant starts it."""
