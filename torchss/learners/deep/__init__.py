"""The user's encoders of images, text or anything else, with a shared trunk and heads."""
