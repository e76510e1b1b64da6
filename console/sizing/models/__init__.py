"""The sizing models."""

from console.sizing.models import platform, residents, runtime

MODELS = {model.name: model for model in (residents.MODEL, platform.MODEL, runtime.MODEL)}
