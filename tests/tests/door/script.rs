//! Messages written as text. One request is a line, with ` | ` between its messages.
//!
//! | text | message |
//! |---|---|
//! | `P name SQL`, `P name:23,25 SQL` | Parse, with any declared types; `-` is the empty name |
//! | `B portal statement VALUE...` | Bind; a value is text, `null`, or binary as `0x01ff` |
//! | `Bb ...` | the same, asking for binary results |
//! | `DS name`, `DP name`, `CS name`, `CP name` | Describe or Close a statement or portal |
//! | `E portal [ROWS]`, `S`, `H` | Execute, Sync, Flush |
//! | `X SQL` | unnamed Parse, Bind, Describe and Execute |
//! | `d LINE`, `c`, `f` | CopyData, CopyDone, CopyFail |
//! | anything else | a simple query |

pub fn frame(tag: u8, body: &[u8]) -> Vec<u8> {
    [&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

fn string(text: &str) -> Vec<u8> {
    [if text == "-" { "" } else { text }.as_bytes(), b"\0"].concat()
}

fn list(items: impl Iterator<Item = Vec<u8>>) -> Vec<u8> {
    let items: Vec<_> = items.collect();
    [(items.len() as u16).to_be_bytes().to_vec(), items.concat()].concat()
}

fn value(text: &str) -> Vec<u8> {
    let bytes = match text.strip_prefix("0x") {
        _ if text == "null" => return (-1_i32).to_be_bytes().into(),
        Some(hex) => (0..hex.len() / 2)
            .map(|at| u8::from_str_radix(&hex[2 * at..][..2], 16).unwrap())
            .collect(),
        None => text.as_bytes().to_vec(),
    };
    [(bytes.len() as u32).to_be_bytes().to_vec(), bytes].concat()
}

fn message(text: &str) -> Vec<Vec<u8>> {
    let (kind, rest) = text.split_once(' ').unwrap_or((text, ""));
    let (first, more) = rest.split_once(' ').unwrap_or((rest, ""));
    let parts = match kind {
        "X" => {
            let parse = format!("P - {rest}");
            return [&parse, "B - -", "DP -", "E -"].map(message).concat();
        }
        "P" => {
            let (name, types) = first.split_once(':').unwrap_or((first, ""));
            let oid = |oid: &str| oid.parse::<u32>().unwrap().to_be_bytes().to_vec();
            let types = list(types.split_terminator(',').map(oid));
            vec![string(name), string(more), types]
        }
        "B" | "Bb" => {
            let mut values = more.split(' ');
            let statement = values.next().unwrap();
            let format = |binary: bool| vec![0, binary.into()];
            vec![
                string(first),
                string(statement),
                list(values.clone().map(|text| format(text.starts_with("0x")))),
                list(values.map(value)),
                list([format(kind == "Bb")].into_iter()),
            ]
        }
        "DS" | "DP" | "CS" | "CP" => vec![kind[1..].into(), string(first)],
        "E" => vec![
            string(first),
            more.parse().unwrap_or(0_u32).to_be_bytes().into(),
        ],
        "S" | "H" | "c" => vec![],
        "d" => vec![rest.into(), b"\n".into()],
        "f" => vec![string("no more")],
        _ => return vec![frame(b'Q', &string(text))],
    };
    vec![frame(kind.as_bytes()[0], &parts.concat())]
}

pub fn frames(request: &str) -> Vec<Vec<u8>> {
    request.split(" | ").flat_map(message).collect()
}
