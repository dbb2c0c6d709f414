//! Operators, functions and casts, as operations.txt lists them.

use std::sync::LazyLock;

use super::types::Ty;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fails {
    Never,
    /// With the same SQLSTATE whichever row comes first.
    OneWay,
    SeveralWays,
}

pub struct Operation {
    pub result: Ty,
    pub operands: Vec<Ty>,
    pub fails: Fails,
    pub immutable: bool,
    pub lazy: bool,
    pub rare: bool,
    /// The text around the operands.
    pieces: Vec<&'static str>,
}

pub static OPERATIONS: LazyLock<Vec<Operation>> = LazyLock::new(|| {
    let lines = include_str!("operations.txt").lines();
    let lines = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
    lines.map(Operation::parse).collect()
});

impl Operation {
    fn parse(line: &'static str) -> Operation {
        let [result, marks, sql] = Vec::from_iter(line.splitn(3, ' '))[..] else {
            panic!("malformed operation: {line}");
        };
        let parts = || sql.split(['{', '}']);
        Operation {
            result: Ty::named(result),
            operands: parts().skip(1).step_by(2).map(Ty::named).collect(),
            fails: match &marks[..1] {
                "1" => Fails::OneWay,
                "n" => Fails::SeveralWays,
                _ => Fails::Never,
            },
            immutable: marks.starts_with('.'),
            lazy: marks.contains('?'),
            rare: marks.contains('r'),
            pieces: parts().step_by(2).collect(),
        }
    }

    /// `operand` is given each operand's place and type.
    pub fn spell(&self, mut operand: impl FnMut(usize, Ty) -> String) -> String {
        let mut sql = self.pieces[0].to_owned();
        for (at, &ty) in self.operands.iter().enumerate() {
            sql += &operand(at, ty);
            sql += self.pieces[at + 1];
        }
        sql
    }
}
