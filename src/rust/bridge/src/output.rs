//! Results built on any thread and turned into R objects on R's.

use extendr_api::{Attributes, List, Robj};
use svyimpute_core::imputation::Draw;

#[derive(Debug)]
pub enum Output {
    Null,
    Flag(bool),
    Texts(Vec<String>),
    Integers(Vec<i32>),
    Doubles(Vec<f64>),
    List(Vec<Output>),
    Record(Vec<(&'static str, Output)>),
}

impl Output {
    /// Indices as R counts them.
    pub fn indices(indices: impl IntoIterator<Item = usize>) -> Self {
        Self::Integers(indices.into_iter().map(|index| index as i32 + 1).collect())
    }

    pub fn draw(draw: Draw) -> Self {
        Self::List(draw.into_iter().map(Self::Doubles).collect())
    }

    pub fn number(value: f64) -> Self {
        Self::Doubles(vec![value])
    }

    pub fn count(count: usize) -> Self {
        Self::Integers(vec![count as i32])
    }

    /// The bytes of all its vectors.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Integers(values) => size_of_val(&values[..]),
            Self::Doubles(values) => size_of_val(&values[..]),
            Self::List(items) => items.iter().map(Self::bytes).sum(),
            Self::Record(fields) => fields.iter().map(|field| field.1.bytes()).sum(),
            _ => 0,
        }
    }

    pub fn into_r(self) -> Robj {
        match self {
            Self::Null => ().into(),
            Self::Flag(flag) => flag.into(),
            Self::Texts(texts) => texts.into(),
            Self::Integers(values) => values.into(),
            Self::Doubles(values) => values.into(),
            Self::List(items) => List::from_values(items.into_iter().map(Self::into_r)).into(),
            Self::Record(fields) => {
                let (names, values): (Vec<_>, Vec<_>) = fields.into_iter().unzip();
                let mut list = Self::List(values).into_r();
                list.set_names(names).expect("there is a name for each field");
                list
            }
        }
    }
}
