"""Light and dark. Colour is never the only sign: there is always a word or a shape too."""

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QColor, QGuiApplication, QPalette
from PyQt6.QtWidgets import QApplication, QWidget

from ..core.output.chart import COLOURS

THEMES = ("System theme", "Light", "Dark")

# Beyond the seven of the report, dark ones that differ from them in lightness too.
_SERIES = (*COLOURS, "#882255", "#6A3FD0", "#8F9400", "#7A4A1E", "#00A5B5")

_Role = QPalette.ColorRole
# Each entry is (light, dark).
_SHADES = {
    "window": ("#f2f3f5", "#24272c"),
    "base": ("#ffffff", "#191b1f"),
    "button": ("#fbfbfc", "#363a42"),
    "text": ("#1c2026", "#e4e7eb"),
    "quiet": ("#626a75", "#9aa2ad"),
    "faint": ("#a2a8b0", "#676e78"),
    "line": ("#d3d7dd", "#40454d"),
    "accent": ("#0067a3", "#2380bd"),
    "bad": ("#b3400b", "#ff9d66"),
    "fine": ("#0b7a54", "#5fd3a8"),
    "caution": ("#8a5a00", "#f2c14e"),
    "info": ("#dfecf6", "#213a4d"),
    "good": ("#dbf1e8", "#1b3f35"),
    "warning": ("#fdecc4", "#524012"),
    "danger": ("#c4161c", "#d3242a"),
}
_ROLES = {
    "window": (_Role.Window, _Role.AlternateBase),
    "base": (_Role.Base, _Role.ToolTipBase),
    "button": (_Role.Button,),
    "text": (_Role.WindowText, _Role.Text, _Role.ButtonText, _Role.ToolTipText),
    "quiet": (_Role.PlaceholderText,),
    "accent": (_Role.Highlight, _Role.Accent, _Role.Link),
}
_STYLE = """
[look="card"] {{ background: {base}; border: 1px solid {line}; border-radius: 6px; }}
[look="heading"] {{ font-weight: bold; }}
[look="quiet"] {{ color: {quiet}; }}
[look="problem"] {{ color: {bad}; }}
[look="fine"] {{ color: {fine}; }}
[look="caution"] {{ color: {caution}; }}
QLineEdit {{ border: 1px solid {faint}; border-radius: 3px; padding: 1px; }}
QLineEdit:focus {{ border-color: {accent}; }}
QLineEdit:disabled {{ border-color: {line}; }}
QLineEdit[bad="true"] {{ border: 2px solid {bad}; padding: 0; }}
QCheckBox::indicator:unchecked, QRadioButton::indicator:unchecked {{
    width: 12px; height: 12px; border: 1px solid {faint}; background: {base};
}}
QRadioButton::indicator:unchecked {{ border-radius: 7px; }}
QFrame[tone] {{ border-radius: 6px; }}
QLabel[tone] {{ border-radius: 3px; padding: 1px 7px; font-weight: bold; }}
QLabel[look="indicator"] {{ font-size: 19pt; padding: 5px 14px; border-radius: 0; }}
QLabel[look="indicator"][narrow="true"] {{ font-size: 15pt; padding: 5px 8px; }}
QLabel[tone="plain"] {{ color: {quiet}; }}
QLabel[look="indicator"][tone="plain"] {{ background: {line}; color: {text}; }}
QFrame[tone="info"] {{ background: {info}; }}
QFrame[tone="good"] {{ background: {good}; }}
QFrame[tone="warning"] {{ background: {warning}; }}
QFrame[tone="danger"] {{ background: {danger}; color: white; }}
QFrame[tone="danger"] QLabel {{ color: white; font-weight: bold; }}
QPushButton[look="primary"], QPushButton[look="emergency"] {{
    background: {accent}; color: white; font-weight: bold; border-radius: 4px; padding: 6px 18px;
}}
QPushButton[look="primary"]:disabled {{ background: {line}; color: {faint}; }}
QPushButton[look="primary"]:focus {{ border: 1px solid {text}; }}
QPushButton[look="emergency"] {{
    background: qlineargradient(x1: 0, y1: 0, x2: 0, y2: 1, stop: 0 #e5383d, stop: 1 {danger});
    border: 1px solid #7d0b0f; border-bottom-width: 4px; border-radius: 8px;
    font-size: 11pt; padding: 3px 14px;
}}
QPushButton[look="primary"]:pressed, QPushButton[look="emergency"]:pressed {{ background: black; }}
QLabel[tone="hazard"] {{ background: #ffd200; color: black; }}
QTabBar::tab {{ padding: 5px 14px; color: {quiet}; border-bottom: 2px solid {line}; }}
QTabBar::tab:hover {{ color: {text}; }}
QTabBar::tab:selected {{ color: {text}; border-bottom: 3px solid {accent}; }}
QTabBar[look="minor"]::tab {{
    padding: 3px 12px; margin: 0 2px 5px 0; border: none; border-radius: 4px;
}}
QTabBar[look="minor"]::tab:selected {{ background: {info}; }}
QProgressBar {{ background: {line}; border: none; border-radius: 4px; }}
QProgressBar::chunk {{ background: {accent}; border-radius: 4px; }}
QMenu {{ border: 1px solid {faint}; background: {base}; }}
QMenu::item:selected {{ background: {accent}; color: white; }}
QMenuBar {{ background: {window}; }}
QMenuBar::item {{ padding: 2px 9px; }}
QMenuBar::item:selected {{ background: {info}; }}
QToolButton[look="bare"] {{ border: none; color: {quiet}; padding: 0 4px; }}
QToolButton[look="bare"]:hover {{ color: {text}; background: {info}; border-radius: 3px; }}
QToolButton[look="bare"]::menu-indicator {{ image: none; }}
QLabel[look="pointer"] {{
    background: {text}; color: {base}; border-radius: 3px; padding: 3px 6px;
}}
QTreeWidget::item {{ padding: 3px 6px; }}
QTreeWidget::item:selected {{ background: {accent}; color: white; }}
QTreeWidget QLineEdit {{ border: none; border-radius: 0; padding: 0; background: {base}; }}
QSplitter::handle {{ background: none; }}
"""
_dark = False


def shade(name: str) -> QColor:
    return QColor(_SHADES[name][_dark])


def series_colour(index: int | None) -> QColor:
    if index is None:
        return shade("text")
    colour = QColor(_SERIES[index % len(_SERIES)])
    return colour.lighter(135) if _dark and colour.lightnessF() < 0.4 else colour


def apply_theme(window: QWidget, theme: str) -> None:
    global _dark
    hints = QGuiApplication.styleHints()
    system_dark = hints is not None and hints.colorScheme() == Qt.ColorScheme.Dark
    _dark = theme == "Dark" or (theme == "System theme" and system_dark)
    palette = QPalette(shade("button"), shade("window"))
    for name, roles in _ROLES.items():
        for role in roles:
            palette.setColor(role, shade(name))
    palette.setColor(_Role.HighlightedText, QColor("white"))
    for role in (*_ROLES["text"], _Role.PlaceholderText):
        palette.setColor(QPalette.ColorGroup.Disabled, role, shade("faint"))
    if palette != QApplication.palette():
        QApplication.setPalette(palette)
        # The style outlines a ticked box in a darker shade of the window's colour.
        palette.setColor(_Role.Window, shade("faint").lighter(130))
        for kind in ("QCheckBox", "QRadioButton"):
            QApplication.setPalette(palette, kind)
    window.setStyleSheet(_STYLE.format_map({name: pair[_dark] for name, pair in _SHADES.items()}))
