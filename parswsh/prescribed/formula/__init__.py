"""The formula language: its grammar, its trees and their values."""
