"""A pyusb back end whose devices are `UsbServer`s, each named by a file in the folder $USB_BUS.

A claim is a connection to the server, so it ends with its process, as under a kernel.
"""

import array
import errno
import json
import os
import socket
import struct
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

from usb.backend import IBackend
from usb.core import USBError, USBTimeoutError

PACKET = 64
FRAME = struct.Struct(">cII")  # what, a timeout in ms or an errno, and the size of what follows
_OUT, _IN = 0x02, 0x81


class _Descriptor(SimpleNamespace):
    def __getattr__(self, _):
        return 0


class Backend(IBackend):
    def __init__(self, find_library=None):
        super().__init__()

    def enumerate_devices(self):
        files = sorted(Path(os.environ["USB_BUS"]).glob("*.json"))
        return [SimpleNamespace(**json.loads(file.read_text())) for file in files]

    def get_device_descriptor(self, dev):
        return _Descriptor(
            idVendor=dev.vendor, idProduct=dev.product, iSerialNumber=3, bNumConfigurations=1
        )

    def get_configuration_descriptor(self, dev, config):
        return _Descriptor(bNumInterfaces=1, bConfigurationValue=1)

    def get_interface_descriptor(self, dev, intf, alt, config):
        return [_Descriptor(bNumEndpoints=2, bInterfaceClass=0xFE, bInterfaceSubClass=3)][alt]

    def get_endpoint_descriptor(self, dev, ep, intf, alt, config):
        return _Descriptor(bEndpointAddress=(_OUT, _IN)[ep], bmAttributes=2, wMaxPacketSize=PACKET)

    def open_device(self, dev):
        if not dev.allowed:
            raise USBError("Access denied (insufficient permissions)", errno=errno.EACCES)
        return SimpleNamespace(device=dev, claim=None)

    def close_device(self, handle):
        self.release_interface(handle, 0)

    def get_configuration(self, handle):
        return 1

    def is_kernel_driver_active(self, handle, intf):
        return False

    def claim_interface(self, handle, intf):
        handle.claim = socket.create_connection(("127.0.0.1", handle.device.port))
        handle.claim.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            self._ask(handle, b"c")
        except USBError:
            self.release_interface(handle, intf)
            raise

    def release_interface(self, handle, intf):
        claim, handle.claim = handle.claim, None
        if claim:
            with claim, suppress(OSError):
                claim.shutdown(socket.SHUT_WR)
                claim.recv(1)  # the server has let go once it hangs up

    def ctrl_transfer(self, handle, kind, request, value, index, data, timeout):
        if kind == 0x80:  # a string descriptor: the languages, or the serial number
            text = handle.device.serial.encode("utf-16-le") if value & 0xFF else b"\x09\x04"
            return _fill(data, bytes([2 + len(text), 3]) + text)
        # Capabilities, with none of the optional ones; or an abort, with no transfer to abort.
        return _fill(data, b"\x01".ljust(24, b"\0") if request == 7 else b"\x80\0")

    def bulk_write(self, handle, ep, intf, data, timeout):
        self._ask(handle, b"w", timeout, data.tobytes())
        return len(data)

    def bulk_read(self, handle, ep, intf, buff, timeout):
        return _fill(buff, self._ask(handle, b"r", timeout))

    def _ask(self, handle, what, timeout_ms=0, data=b""):
        try:
            handle.claim.sendall(FRAME.pack(what, timeout_ms, len(data)) + data)
            with handle.claim.makefile("rb") as stream:
                _, code, size = FRAME.unpack(stream.read(FRAME.size))
                reply = stream.read(size)
        except (OSError, struct.error):
            code = errno.ENODEV
        if code:
            kind = USBTimeoutError if code == errno.ETIMEDOUT else USBError
            raise kind(os.strerror(code), errno=code)
        return reply


def _fill(buffer, data):
    if len(data) > len(buffer):
        raise USBError("Overflow", errno=errno.EOVERFLOW)
    buffer[: len(data)] = array.array("B", data)
    return len(data)
