"""With this folder on PYTHONPATH, every child process finds the stand-in USB bus."""

import usb.backend.libusb1
from stand_in_libusb import Backend

usb.backend.libusb1.get_backend = Backend
