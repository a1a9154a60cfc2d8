"""The earlier name of `heartbeat`."""

from .heartbeat import heartbeat

pulse = heartbeat
