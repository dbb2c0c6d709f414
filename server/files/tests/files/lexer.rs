use hmhybrid_files::TokenKind::{self, *};
use hmhybrid_files::tokens;

fn lex(sql: &str) -> Vec<(TokenKind, &str)> {
    tokens(sql).map(|token| (token.kind, token.text)).collect()
}

#[test]
fn each_form_is_one_token() {
    let forms: [(TokenKind, &[&str]); 6] = [
        (Word, &["e", "u", "a$1$", "_x9", "größe"]),
        (QuotedName, &[r#""a;""b""#, r#"U&"d\0061""#]),
        (Param, &["$1", "$65535"]),
        (Comment, &["-- it's", "/* a /* ' */ b */", "/**/"]),
        (
            Literal,
            &["1", "1.", ".5", "1_000", "1.5e-3", "2E9", "0xFF", "x'1F'"],
        ),
        (
            Literal,
            &[
                "'it''s'",
                r"'a\'",
                r"E'a\'b''c\\'",
                "e'a' -- more\n 'b\\'c'",
                "$$a'b$$",
                "$é$ $$ $b$ $é$",
                "U&'a'",
            ],
        ),
    ];
    for (kind, texts) in forms {
        for &text in texts {
            let sql = format!(" {text}\n;");
            assert_eq!(lex(&sql), [(kind, text), (Symbol, ";")]);
        }
    }
}

#[test]
fn tokens_end_where_postgres_ends_them() {
    let texts = |sql| tokens(sql).map(|token| token.text).collect::<Vec<_>>();
    assert_eq!(texts("a<@-1--c\rb"), ["a", "<", "@", "-", "1", "--c", "b"]);
    assert_eq!(texts(r"date'a\' $ $x"), ["date", r"'a\'", "$", "$", "x"]);
    assert_eq!(texts("E'a' 'b' 1e"), ["E'a'", "'b'", "1", "e"]);
}

#[test]
fn an_open_quote_takes_the_rest() {
    for rest in [
        "'a''", "\"a", r"E'a\'", "E'\\", "$a$ $b$", "/* /* */", "/*/",
    ] {
        assert_eq!(
            lex(&format!("x {rest}")),
            [(Word, "x"), (Unterminated, rest)]
        );
    }
}

#[test]
fn every_short_text_is_covered_exactly() {
    let alphabet = [
        '\'', '"', '$', 'e', '\\', '-', '/', '*', '1', '.', '\n', 'é',
    ];
    for mut code in 0..alphabet.len().pow(5) {
        let mut sql = String::new();
        for _ in 0..5 {
            sql.push(alphabet[code % alphabet.len()]);
            code /= alphabet.len();
        }
        let mut end = 0;
        for token in tokens(&sql) {
            assert!(sql[end..token.offset].trim().is_empty(), "{sql:?}");
            assert_eq!(&sql[token.offset..token.end()], token.text, "{sql:?}");
            end = token.end();
        }
        assert!(sql[end..].trim().is_empty(), "{sql:?}");
    }
}
