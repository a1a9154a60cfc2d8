"""What the watchdog needs of Windows itself: a message box, and notice that the session is ending.

Elsewhere these do nothing: there the watchdog shares the terminal, and ignores the signals.
"""

import sys
from collections.abc import Callable

if sys.platform != "win32":

    def show_alarm(text: str) -> None:
        """Show a message box above all windows, and wait until it is dismissed."""

    def on_session_end(action: Callable[[], None]) -> None:
        """From now on, have sign-out, shutdown and a closed console wait for `action`."""

else:
    import ctypes
    import threading
    from ctypes import wintypes

    _MB_ICONERROR, _MB_SYSTEMMODAL, _MB_SETFOREGROUND, _MB_TOPMOST = 0x10, 0x1000, 0x10000, 0x40000
    _WM_ENDSESSION, _GWLP_WNDPROC = 0x16, -4
    _CTRL_CLOSE_LOGOFF_SHUTDOWN = (2, 5, 6)
    _ENDED_LAST = 0x100  # the lowest level open to applications
    _WINDOW_S = 5.0

    _kernel32, _user32 = ctypes.WinDLL("kernel32"), ctypes.WinDLL("user32")
    _MESSAGE = (wintypes.HWND, wintypes.UINT, wintypes.WPARAM, wintypes.LPARAM)
    _callbacks: list[object] = []  # Windows holds only their addresses.

    def show_alarm(text: str) -> None:
        style = _MB_ICONERROR | _MB_SYSTEMMODAL | _MB_SETFOREGROUND | _MB_TOPMOST
        _user32.MessageBoxW(None, text, "fsoharq: laser alarm", style)

    def on_session_end(action: Callable[[], None]) -> None:
        # Windows ends the process as soon as a handler returns, so the action runs inside it.
        def console(event: int) -> bool:
            if event in _CTRL_CLOSE_LOGOFF_SHUTDOWN:
                action()
            return True

        _callbacks.append(handler := ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)(console))
        _kernel32.SetConsoleCtrlHandler(handler, True)
        _kernel32.SetProcessShutdownParameters(_ENDED_LAST, 0)
        # A process that has loaded user32 is told of a sign-out only through a top-level window.
        made = threading.Event()
        threading.Thread(target=_keep_window, args=(action, made), daemon=True).start()
        made.wait(_WINDOW_S)

    def _keep_window(action: Callable[[], None], made: threading.Event) -> None:
        def procedure(window: int, message: int, ending: int, detail: int) -> int:
            if message == _WM_ENDSESSION and ending:
                action()
                return 0
            return int(_user32.DefWindowProcW(window, message, ending, detail))

        _user32.DefWindowProcW.argtypes, _user32.DefWindowProcW.restype = _MESSAGE, wintypes.LPARAM
        _user32.CreateWindowExW.restype = wintypes.HWND
        _callbacks.append(callback := ctypes.WINFUNCTYPE(wintypes.LPARAM, *_MESSAGE)(procedure))
        window = _user32.CreateWindowExW(
            0, "STATIC", "fsoharq watchdog", 0, 0, 0, 0, 0, None, None, None, None
        )
        if window:  # A 32-bit Windows library has only the older function.
            replace = getattr(_user32, "SetWindowLongPtrW", _user32.SetWindowLongW)
            replace(wintypes.HWND(window), _GWLP_WNDPROC, callback)
        made.set()
        message = wintypes.MSG()
        while window and _user32.GetMessageW(ctypes.byref(message), None, 0, 0) > 0:
            _user32.DispatchMessageW(ctypes.byref(message))
