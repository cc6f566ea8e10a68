//! Auxiliary variables, borrowed from the caller, and their expansion into numeric columns.

use super::linalg::Points;
use crate::{Result, Runtime};

/// Values that stay in the cache while one term after another is written.
const BLOCK_VALUES: usize = 1 << 15;

/// One term of a formula. Its vectors cover every row of the file.
#[derive(Debug, Clone, Copy)]
pub enum Term<'a> {
    Numeric(&'a [f64]),
    /// Codes run from 1 to `levels`.
    Factor {
        codes: &'a [i32],
        levels: usize,
    },
}

/// Terms as numbers on chosen rows: a factor gives one indicator for each level present.
#[derive(Debug)]
pub struct Expansion {
    pub points: Points,
    /// The term that each column comes from.
    pub term_of_column: Vec<usize>,
}

/// Where a term writes: its column, or for a factor the column of each code.
enum Slots {
    One(usize),
    ByCode(Vec<usize>),
}

pub fn expand(terms: &[Term], rows: &[usize], runtime: Runtime) -> Result<Expansion> {
    let mut term_of_column = Vec::new();
    let mut slots = Vec::new();
    for (index, term) in terms.iter().enumerate() {
        let mut next_column = || {
            term_of_column.push(index);
            term_of_column.len() - 1
        };
        slots.push(match *term {
            Term::Numeric(_) => Slots::One(next_column()),
            Term::Factor { codes, levels } => {
                let mut present = vec![false; levels + 1];
                rows.iter().for_each(|&row| present[codes[row] as usize] = true);
                Slots::ByCode(present.iter().map(|&p| if p { next_column() } else { 0 }).collect())
            }
        });
    }
    let (width, mut points) =
        (term_of_column.len(), Points::zeros(rows.len(), term_of_column.len()));
    runtime.quietly().fill(
        points.values_mut(),
        BLOCK_VALUES.next_multiple_of(width.max(1)),
        |offset, block| {
            for pair in terms.iter().zip(&slots) {
                let points =
                    block.chunks_exact_mut(width).zip(rows[offset / width..].iter().copied());
                match pair {
                    (Term::Numeric(values), Slots::One(column)) => {
                        points.for_each(|(point, row)| point[*column] = values[row]);
                    }
                    (Term::Factor { codes, .. }, Slots::ByCode(columns)) => {
                        points.for_each(|(point, row)| point[columns[codes[row] as usize]] = 1.0);
                    }
                    _ => unreachable!("slots are built from the terms"),
                }
            }
        },
    )?;
    Ok(Expansion { points, term_of_column })
}

/// The terms of which no column is among `kept`.
pub fn dropped_terms(terms: usize, term_of_column: &[usize], kept: &[usize]) -> Vec<usize> {
    (0..terms).filter(|&term| kept.iter().all(|&column| term_of_column[column] != term)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn absent_levels_get_no_column() {
        let terms =
            [Term::Factor { codes: &[3, 2, 1], levels: 3 }, Term::Numeric(&[7.0, 8.0, 9.0])];
        let expansion = expand(&terms, &[2, 0], Runtime::serial()).unwrap();
        assert_eq!(expansion.term_of_column, [0, 0, 1]);
        assert_eq!(expansion.points.values(), [1.0, 0.0, 9.0, 0.0, 1.0, 7.0]);
        assert_eq!(dropped_terms(2, &expansion.term_of_column, &[1]), [1]);
    }
}
