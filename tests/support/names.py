"""Names that some filesystem allows and some store has mishandled."""

ODD_NAMES = [
    *["a b", " lead", "trail ", "100%", "%41", "#1", "a?b=c&d", "a+b", "[x]", "{y}", "*", "a\\b"],
    *["Case", "case", "CASE", "e\u0301", "\u00e9", "日本語", "עברית", "😀", "bad\udcff", "\ud800"],
    *["@", "@x/@", "=h00", "!a", ".hidden", "...", "end.", "con", "NUL.txt", "c:", "a\nb", "\x01"],
    *["x.versions/y", "xl.meta", "-rf", "~", "a" * 255, "Z" * 255, "語" * 255],
    *["語" * 80 + "/inner/file", "deep/" * 130 + "file"],
]
