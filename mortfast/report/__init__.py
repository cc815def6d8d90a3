"""The study of deceleration with its page, and the demo."""
