"""The driver `scpi`: a simple instrument in any role, with its commands from the bench file."""

from .attenuator import GenericAttenuator
from .detector import GenericDetector
from .laser import GenericLaser

__all__ = ["GenericAttenuator", "GenericDetector", "GenericLaser"]
