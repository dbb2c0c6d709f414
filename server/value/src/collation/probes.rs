//! Strings on whose order locales disagree.

#[rustfmt::skip]
pub(super) const PROBES: &[&str] = &[
    // Case, blanks, punctuation and digits. glibc 2.28 changed many of these.
    "", " ", "  ", "\t", "_", "-", ",", ";", ":", "!", "?", ".", "'", "\"", "(", "@", "$", "*",
    "/", "\\", "&", "#", "%", "+", "<", "~", "0", "1", "2", "9", "01", "10", "11", "1-1", "1.1",
    "1 1", "a", "A", "b", "B", "z", "Z", "ab", "aB", "Ab", "AB", "a b", "a-b", "a_b", "a.b",
    "a c", " a", "a ", "_a", "-a", "a1", "a2", "a10", "co-op", "coop", "Co-op",
    // Letters that some languages place elsewhere, and pairs that they count as one letter.
    "aa", "Aa", "az", "ae", "af", "c", "ch", "Ch", "ci", "cs", "cz", "d", "dd", "de", "dz", "dž",
    "e", "f", "gy", "gz", "h", "i", "I", "ij", "ik", "j", "k", "l", "lj", "ll", "lz", "n", "ng",
    "nj", "ny", "nz", "o", "oe", "oz", "s", "ss", "st", "sz", "t", "th", "tz", "u", "ue", "uz",
    "v", "vb", "w", "wa", "x", "y", "zs", "zz",
    // Accents, which French in Canada weighs from the end.
    "á", "à", "â", "ä", "Ä", "å", "Å", "ą", "ă", "æ", "ç", "č", "ć", "đ", "ð", "é", "É", "è", "ę",
    "e\u{301}", "ğ", "ı", "İ", "í", "ł", "ñ", "ń", "ó", "ö", "ő", "õ", "ø", "œ", "ơ", "ř", "ß",
    "š", "ş", "ș", "þ", "ü", "ű", "ý", "ž", "ż", "cote", "coté", "côte", "côté",
    // Other scripts.
    "α", "Α", "ά", "σ", "ς", "ω", "а", "А", "г", "ґ", "е", "ё", "є", "и", "і", "й", "ь", "я", "א",
    "ا", "ی", "क", "ก", "เก", "あ", "ア", "ｱ", "が", "一", "中", "啊", "日本", "가", "한",
    // Symbols, invisible characters, and characters from recent versions of Unicode or from none.
    "€", "£", "½", "²", "Ａ", "ﬁ", "\u{a0}", "a\u{ad}b", "a\u{200b}b", "😀", "🦀", "\u{1fae0}",
    "\u{20000}", "\u{e000}", "\u{fffd}", "\u{10fffd}",
];
