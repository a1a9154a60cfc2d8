"""The driver `scpi`: a simple instrument in any role, with its commands from the bench file."""

from .instruments import GenericAttenuator, GenericDetector, GenericLaser

__all__ = ["GenericAttenuator", "GenericDetector", "GenericLaser"]
