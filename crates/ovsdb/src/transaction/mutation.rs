//! The mutators of the `mutate` operation.

use serde_json::Value;

use crate::atom::Atom;
use crate::datum::{Datum, Entry};
use crate::error::{ErrorKind, Result, refuse};
use crate::json;
use crate::row::Row;
use crate::schema::{AtomType, BaseType, Column, Symbols, Table, Type, UNLIMITED};

#[derive(Clone, Copy, PartialEq)]
enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

enum Mutator {
    Insert,
    Delete,
    Arithmetic(Operator),
}

pub struct Mutation<'a> {
    column: &'a Column,
    mutator: Mutator,
    argument: Datum,
}

pub fn require_mutable(table: &Table, column: &Column) -> Result<()> {
    if column.mutable {
        Ok(())
    } else {
        refuse!(
            Constraint,
            "Cannot update immutable column {} in table {}.",
            column.name,
            table.name
        )
    }
}

impl<'a> Mutation<'a> {
    pub fn parse(table: &'a Table, json: &Value, symbols: &mut Symbols) -> Result<Self> {
        let [Value::String(column), Value::String(name), argument] = json::array(json)? else {
            return Err(json::expected("mutation", json));
        };
        let column = table.require(column)?;
        require_mutable(table, column)?;
        let mutator = match name.as_str() {
            "insert" => Mutator::Insert,
            "delete" => Mutator::Delete,
            "+=" => Mutator::Arithmetic(Operator::Add),
            "-=" => Mutator::Arithmetic(Operator::Subtract),
            "*=" => Mutator::Arithmetic(Operator::Multiply),
            "/=" => Mutator::Arithmetic(Operator::Divide),
            "%=" => Mutator::Arithmetic(Operator::Remainder),
            _ => return refuse!(UnknownMutator, "No mutator named {name}."),
        };
        let ty = &column.ty;
        let argument_type = match mutator {
            Mutator::Insert if !ty.is_scalar() => ty.sized(0..=ty.max),
            Mutator::Delete if json::tagged(argument, "map").is_some() && ty.is_map() => {
                ty.sized(0..=UNLIMITED)
            }
            Mutator::Delete if !ty.is_scalar() => Type::set(ty.key.clone(), 0..=UNLIMITED),
            Mutator::Arithmetic(operator) if !ty.is_map() && operator.applies_to(ty.key.atom) => {
                Type::scalar(BaseType::new(ty.key.atom))
            }
            _ => {
                return refuse!(
                    Syntax,
                    "Type mismatch: \"{name}\" operator may not be applied to column {}.",
                    column.name
                );
            }
        };
        Ok(Self { column, mutator, argument: argument_type.parse(argument, Some(symbols))? })
    }

    pub fn apply(&self, row: &mut Row) -> Result<()> {
        let (ty, value) = (&self.column.ty, &mut row.values[self.column.index]);
        match self.mutator {
            Mutator::Insert => value.union(&self.argument),
            Mutator::Delete => value.subtract(&self.argument),
            Mutator::Arithmetic(operator) => {
                let operands = value.keys().zip(self.argument.first().into_iter().cycle());
                let results = operands.map(|(left, right)| {
                    Ok(Entry { key: operator.apply(left, right)?, value: None })
                });
                *value = Datum::distinct(results.collect::<Result<_>>()?).ok_or_else(|| {
                    ErrorKind::Constraint.because("Result of the operation contains duplicates.")
                })?;
                ty.check(value)?;
            }
        }
        ty.check_size(value)
    }
}

impl Operator {
    fn applies_to(self, ty: AtomType) -> bool {
        ty == AtomType::Integer || (ty == AtomType::Real && self != Self::Remainder)
    }

    fn apply(self, left: &Atom, right: &Atom) -> Result<Atom> {
        if matches!(self, Self::Divide | Self::Remainder)
            && [Atom::Integer(0), Atom::Real(0.0)].contains(right)
        {
            return refuse!(Domain, "Division by zero.");
        }
        let result = match (left, right) {
            (&Atom::Integer(left), &Atom::Integer(right)) => {
                self.on_integers(left, right).map(Atom::Integer)
            }
            (&Atom::Real(left), &Atom::Real(right)) => {
                Some(self.on_reals(left, right)).filter(|real| real.is_finite()).map(Atom::Real)
            }
            _ => None,
        };
        result.map_or_else(|| refuse!(Range, "Result of the operation is out of range."), Ok)
    }

    fn on_integers(self, left: i64, right: i64) -> Option<i64> {
        match self {
            Self::Add => left.checked_add(right),
            Self::Subtract => left.checked_sub(right),
            Self::Multiply => left.checked_mul(right),
            Self::Divide => left.checked_div(right),
            Self::Remainder => left.checked_rem(right),
        }
    }

    fn on_reals(self, left: f64, right: f64) -> f64 {
        match self {
            Self::Add => left + right,
            Self::Subtract => left - right,
            Self::Multiply => left * right,
            Self::Divide => left / right,
            Self::Remainder => left % right,
        }
    }
}
