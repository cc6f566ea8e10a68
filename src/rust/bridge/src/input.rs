//! R's arguments as plain slices, which worker threads can read without touching R.

use extendr_api::{AsTypedSlice, Conversions, Robj, Rtype, Types};
use svyimpute_core::numerics::linalg::Points;
use svyimpute_core::numerics::terms::Term;
use svyimpute_core::{Error, Result, Seed};

#[derive(Debug)]
pub enum Input<'a> {
    Null,
    Flag(bool),
    Text(String),
    Integers(&'a [i32]),
    Doubles(&'a [f64]),
    List(Vec<(String, Input<'a>)>),
}

fn expected<T>(what: &str) -> Result<T> {
    Err(Error::Invalid(format!("expected {what}")))
}

impl<'a> Input<'a> {
    /// The slices point into `object` and its elements, which R keeps alive during the call.
    /// What no job reads, such as the labels of a factor, becomes `Null`.
    pub fn borrow(object: &Robj) -> Self {
        let input = match object.rtype() {
            Rtype::Logicals => object.as_bool().map(Self::Flag),
            Rtype::Strings => object.as_str().map(|text| Self::Text(text.to_owned())),
            Rtype::Integers => object.as_typed_slice().map(Self::Integers),
            Rtype::Doubles => object.as_typed_slice().map(Self::Doubles),
            Rtype::List => object.as_list().map(|list| {
                let entry = |(name, value): (&str, Robj)| (name.to_owned(), Self::borrow(&value));
                Self::List(list.iter().map(entry).collect())
            }),
            _ => None,
        };
        input.unwrap_or(Self::Null)
    }

    /// The bytes of all its vectors.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Integers(values) => size_of_val(*values),
            Self::Doubles(values) => size_of_val(*values),
            Self::List(fields) => fields.iter().map(|field| field.1.bytes()).sum(),
            _ => 0,
        }
    }

    /// A field that is present and not `NULL`.
    pub fn optional(&self, name: &str) -> Option<&Self> {
        let Self::List(fields) = self else { return None };
        let field = fields.iter().find(|field| field.0 == name).map(|field| &field.1);
        field.filter(|value| !matches!(value, Self::Null))
    }

    pub fn get(&self, name: &str) -> Result<&Self> {
        self.optional(name).map_or_else(|| expected(&format!("a field named {name}")), Ok)
    }

    /// The elements of a list field, each converted.
    pub fn each<'s, T>(
        &'s self,
        name: &str,
        convert: impl Fn(&'s Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        match self.get(name)? {
            Self::List(fields) => fields.iter().map(|field| convert(&field.1)).collect(),
            _ => expected(&format!("a list in {name}")),
        }
    }

    pub fn as_doubles(&self) -> Result<&'a [f64]> {
        if let Self::Doubles(values) = self { Ok(values) } else { expected("doubles") }
    }

    pub fn doubles(&self, name: &str) -> Result<&'a [f64]> {
        self.get(name)?.as_doubles()
    }

    pub fn optional_doubles(&self, name: &str) -> Result<Option<&'a [f64]>> {
        self.optional(name).map(Self::as_doubles).transpose()
    }

    pub fn integers(&self, name: &str) -> Result<&'a [i32]> {
        if let Self::Integers(values) = self.get(name)? { Ok(values) } else { expected("integers") }
    }

    pub fn optional_integers(&self, name: &str) -> Result<Option<&'a [i32]>> {
        self.optional(name).map(|_| self.integers(name)).transpose()
    }

    /// R's indices, counted from zero.
    pub fn indices(&self, name: &str) -> Result<Vec<usize>> {
        let indices = self.integers(name)?;
        match indices.iter().min() {
            Some(..=0) => expected("an index"),
            _ => Ok(indices.iter().map(|&index| index as usize - 1).collect()),
        }
    }

    pub fn number(&self, name: &str) -> Result<f64> {
        match self.get(name)? {
            Self::Doubles([value]) => Ok(*value),
            Self::Integers([value]) => Ok(f64::from(*value)),
            _ => expected(&format!("one number in {name}")),
        }
    }

    pub fn count(&self, name: &str) -> Result<usize> {
        Ok(self.number(name)? as usize)
    }

    pub fn flag(&self, name: &str) -> Result<bool> {
        if let Self::Flag(flag) = self.get(name)? { Ok(*flag) } else { expected("a flag") }
    }

    /// The option that a text field names.
    pub fn choice<T: Copy>(&self, name: &str, options: &[(&str, T)]) -> Result<T> {
        let Self::Text(text) = self.get(name)? else { return expected("text") };
        let option = options.iter().find(|option| option.0 == text);
        option.map_or_else(|| expected(&format!("a known {name}")), |option| Ok(option.1))
    }

    /// Two doubles of 32 random bits each.
    pub fn seed(&self) -> Result<Seed> {
        match self.doubles("seed")? {
            [high, low] => Ok(Seed((*high as u64) << 32 | *low as u64)),
            _ => expected("a seed"),
        }
    }

    /// An R matrix with the given number of rows.
    pub fn points(&self, name: &str, rows: usize) -> Result<Points> {
        let values = self.doubles(name)?;
        Ok(Points::from_fn(rows, values.len() / rows, |row, column| values[column * rows + row]))
    }

    /// A list of terms, each with `values` and, for a factor, `size`.
    pub fn terms(&self, name: &str) -> Result<Vec<Term<'a>>> {
        self.each(name, |term| match term.get("values")? {
            Self::Integers(codes) => Ok(Term::Factor { codes, levels: term.count("size")? }),
            values => values.as_doubles().map(Term::Numeric),
        })
    }
}
